"""What a fit to documents adds, whichever model made it."""
