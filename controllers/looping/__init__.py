"""The control loop for a real pendulum, and a simulated bench to try it on."""
