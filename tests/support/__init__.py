"""What the tests share: a raw client, and real servers on free ports."""
