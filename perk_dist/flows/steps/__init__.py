"""Methods that advance a reduced equation by one step."""
