"""What both daemons need from their host: settings, a state folder, a loop and signals."""
