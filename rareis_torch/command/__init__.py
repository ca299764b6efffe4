"""What the `rareis` command does with its settings, once Hydra has composed them."""
