"""From users' frames to checked columns, codes and model matrices."""
