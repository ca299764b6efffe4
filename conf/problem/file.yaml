# Your own rt.BlackBox, or a whole problem such as rt.Risk.
name: file
model: ???  # my_model.py:model
output: null  # loss, profit or limit_state; null is loss, or what the problem itself declares
target: null  # for an rt.WrongExit: find the threshold that gives this probability
