mod cluster;
mod hostile;
mod load;
mod stories;
