"""Components that are regressions of one column on others, and what they share."""
