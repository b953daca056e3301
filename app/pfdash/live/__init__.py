"""The live views: from a snapshot of a session to the frame that the browser draws."""
