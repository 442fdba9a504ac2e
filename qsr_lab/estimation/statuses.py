"""The statuses that the compiled fit gives, by number."""

FIT_STATUSES = (
    "ok",
    "no_light",
    "low_light",
    "saturated",
    "bad_pixel",
    "out_of_range",
    "poor_fit",
    "sign_unsure",
    "ratio_unsure",
)
OK, NO_LIGHT, LOW_LIGHT, SATURATED, BAD_PIXEL, OUT_OF_RANGE, POOR_FIT, SIGN_UNSURE, RATIO_UNSURE = range(9)
