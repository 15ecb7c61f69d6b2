# A support vector machine.
name: svm
_target_: bcinet.layers.SVM
variant: c  # c or nu
kernel: linear  # linear, poly, rbf or sigmoid
c: 1.0  # the penalty of variant c
nu: 0.5  # the share of margin errors that variant nu allows
gamma: null  # the kernel's scale; null is 1 / features
degree: 3  # the degree of the poly kernel
coef0: 0.0  # the offset of the poly and sigmoid kernels
