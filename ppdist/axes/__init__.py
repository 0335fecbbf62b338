"""Space and time: coordinate reference systems, distances, calendars and time steps."""
