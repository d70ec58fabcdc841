"""Global fits, intervals and toy studies."""
