"""Plain text that several layers read or show."""
