"""What is done with an ancestry: converting, permuting and copying by it."""
