"""Models of real size, and scripts that measure the test's speed, accuracy and size on them."""
