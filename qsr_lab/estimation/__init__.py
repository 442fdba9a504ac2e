"""Responses, their Fisher information and the maximum-likelihood estimator."""
