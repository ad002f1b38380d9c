"""The rules under which each agent trades values with all its neighbours in every round."""
