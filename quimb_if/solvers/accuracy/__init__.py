"""The one error control: a `Study` refines a `Setup` along its axes."""
