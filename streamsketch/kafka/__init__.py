"""What talks to a broker: the client drivers and the publisher."""
