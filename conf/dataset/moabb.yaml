# One of MOABB's motor-imagery sets.
name: moabb
_target_: bcinet.datasets.moabb.Moabb
moabb: null  # its class name, such as BNCI2014_001, or the dotted name of a class of your own
moabb_options: null  # arguments for that class, such as {accept:true}
