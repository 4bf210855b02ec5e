"""What an overlay would do for some traffic, by the planner and the router that peers use."""
