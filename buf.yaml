version: v2
modules:
  - path: proto
lint:
  use:
    - STANDARD
    - COMMENTS
  except:
    # Create, get and the like return the resource itself.
    - RPC_REQUEST_RESPONSE_UNIQUE
    - RPC_RESPONSE_STANDARD_NAME
breaking:
  # JSON clients depend on names, not only on numbers.
  use:
    - FILE
  ignore_only:
    # The Go package of the stored messages is internal, so its path is free to change.
    FILE_SAME_GO_PACKAGE:
      - proto/ringback/stored
