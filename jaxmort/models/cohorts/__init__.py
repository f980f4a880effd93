"""Hansen's model of cohorts with congenital frailty in a changing environment."""
