//! Clusters on Amazon EC2.
