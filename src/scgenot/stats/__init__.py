"""The tests, intervals and false discovery rates behind every claim. Arrays in, arrays out."""
