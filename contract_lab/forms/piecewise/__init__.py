"""A model that is smooth piece by piece: kinks, jumps and limits on the agent, each as a switch with a side."""
