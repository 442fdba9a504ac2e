"""What a bench can be expected to give, before anything is measured."""
