"""SeSProC's search for clusters."""
