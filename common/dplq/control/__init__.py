"""What is designed from a problem: the controller and the filters. Simulation and the services share them."""
