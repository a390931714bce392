"""Making several views agree: which camera is whose, when each frame was taken, and where the floor is."""
