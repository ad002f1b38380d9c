"""MQTT and the owner's page. They read plans and give readings, and the agent runs without them."""
