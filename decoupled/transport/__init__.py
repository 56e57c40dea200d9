"""Moving messages: the codec, and one folder for each kind of link."""
