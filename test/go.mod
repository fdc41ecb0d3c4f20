module github.com/ringback-dev/ringback/test

go 1.26.0
