//! The experiment file and the runs it asks for.
