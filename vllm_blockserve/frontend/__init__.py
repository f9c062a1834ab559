"""All that changes vLLM's front end. Every wrapper passes other models straight on."""
