"""The control loop for a real pendulum, its stops, and a simulated bench to try it on."""
