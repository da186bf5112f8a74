//! Region distances and the link model.
