"""The tgc-models command."""
