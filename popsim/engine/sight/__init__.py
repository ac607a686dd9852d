"""What each unit sees of a stimulus, as weights over the units times signals in time."""
