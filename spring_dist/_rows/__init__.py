"""What a worker computes on: dense, sparse, centred, masked and streamed rows."""
