"""What comes in from the user: converted, or refused with the reason."""
