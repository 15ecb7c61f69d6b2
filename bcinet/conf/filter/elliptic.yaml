name: elliptic
