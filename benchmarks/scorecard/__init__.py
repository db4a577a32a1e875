"""The scorecard: every real data set, under a family of compositions, beside the baselines."""
