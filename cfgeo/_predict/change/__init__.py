"""The change between two times, at sites or on a grid."""
