"""The engines that carry out a plan, and the choice among them."""
