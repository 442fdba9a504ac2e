"""Responses that users supply: from a scan of one source, from one image of it, or from a formula."""
