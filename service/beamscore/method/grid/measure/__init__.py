"""What a receiver also needs, from y, the pilots and the finished estimate."""
