"""The plant: the devices and the hub, stepped together, and the record of what they did."""
