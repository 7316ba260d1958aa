"""What the estimators and the judge both measure on a patch, with no sharp picture."""
