"""The three problems: each holds fitted representations and a GENOT."""
