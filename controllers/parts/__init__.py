"""What the controllers share: control laws, the catch, friction, and trained networks."""
