//! Where runs take place.
