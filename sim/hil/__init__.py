"""Hardware in the loop: the simulator as the world of real `ringform run` processes."""
