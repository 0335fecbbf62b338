"""`auto` beside the methods that users have today, with its choice made anew inside each fold."""
