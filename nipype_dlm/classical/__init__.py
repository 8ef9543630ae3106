"""What is there for comparison: SPM's table, Worsley's bound and Bonferroni's."""
