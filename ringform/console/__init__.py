"""One page, on the laptop, for watching and operating a ring."""
