"""Our flight software: estimation, guidance and control."""
