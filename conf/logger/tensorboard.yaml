# metrics.csv and TensorBoard, in the run's folder. Every key but `backend` goes to Lightning's TensorBoardLogger.
backend: tensorboard
