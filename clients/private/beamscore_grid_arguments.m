function [carrier, rxGrid, refGrid, pairs] = beamscore_grid_arguments(given)
%BEAMSCORE_GRID_ARGUMENTS Any call form of nrChannelEstimate, as one that has been checked.
%   CARRIER is [], or a struct with NStartGrid and SymbolsPerSlot. The service
%   sees other arrays than the caller's, so their mistakes are named here.

  carrier = [];
  if ~isempty(given) && ~isnumeric(given{1}) && (isstruct(given{1}) || isobject(given{1}))
    carrier = read_carrier(given{1});
    given(1) = [];
  end
  if numel(given) < 2 || ~isnumeric(given{1}) || ~isnumeric(given{2})
    error('beamscore:usage', ['Call it as beamscore_estimate_grid(rxGrid, refGrid, ...) or ' ...
                              '(rxGrid, refInd, refSym, ...), with or without a carrier first.']);
  end
  rxGrid = full(given{1});
  K = size(rxGrid, 1);
  N = size(rxGrid, 2);
  if K < 12 || K > 32768 || N < 1 || N > 2048 || size(rxGrid, 3) < 1 || size(rxGrid, 3) > 256
    error('beamscore:usage', ['rxGrid is %s; give 12 to 32768 subcarriers x 1 to 2048 symbols x ' ...
                              '1 to 256 antennas, in that order.'], shape(rxGrid));
  elseif ~isempty(carrier) && mod(K, 12) ~= 0
    error('beamscore:usage', ['rxGrid has %d subcarriers, which are no whole resource blocks; ' ...
                              'give the carrier''s whole grid, or leave the carrier out.'], K);
  end
  if numel(given) >= 3 && isnumeric(given{3})
    refGrid = from_indices(given{2}, given{3}, K, N, carrier);
    pairs = given(4:end);
  else
    refGrid = full(given{2});
    pairs = given(3:end);
    batch = size(rxGrid);
    own = size(refGrid);
    if own(1) ~= K || own(2) ~= N || ~(numel(own) <= 3 || isequal(own(4:end), batch(4:end)))
      error('beamscore:usage', ['rxGrid is %s and refGrid is %s; give refGrid as %d x %d x ports, ' ...
                                'with the pages of rxGrid or none, or give refInd and refSym.'], shape(rxGrid), shape(refGrid), K, N);
    end
    check_ports('refGrid', size(refGrid, 3), K, N);
    check_finite('refGrid', refGrid, true);
  end
  check_finite('rxGrid', rxGrid, any(refGrid ~= 0, 3));
end

function carrier = read_carrier(given)
  has = @(name) isfield(given, name) || (isobject(given) && isprop(given, name));
  if numel(given) ~= 1 || ~(isstruct(given) || has('NStartGrid'))
    error('beamscore:usage', 'The carrier must be one nrCarrierConfig, or one struct.');
  end
  carrier = struct('NStartGrid', 0, 'SymbolsPerSlot', 14);
  if has('NStartGrid')
    if ~(isscalar(given.NStartGrid) && beamscore_is_whole(given.NStartGrid, 0, Inf))
      error('beamscore:usage', 'carrier.NStartGrid must be one number of resource blocks, 0 or more.');
    end
    carrier.NStartGrid = double(given.NStartGrid);
  end
  if has('CyclicPrefix') && strcmpi(given.CyclicPrefix, 'extended')
    carrier.SymbolsPerSlot = 12;
  end
end

function refGrid = from_indices(refInd, refSym, K, N, carrier)
  if numel(refInd) ~= numel(refSym) || ~beamscore_is_whole(refInd, 1, Inf)
    error('beamscore:usage', ...
          'refInd must hold one linear index, counting from 1, for each of the %d values of refSym.', ...
          numel(refSym));
  end
  check_finite('refSym', refSym, true);
  refInd = double(refInd);
  columns = size(refInd, 2);
  if ~isempty(refInd)
    ports = ceil(max(refInd(:)) / (K * N));
  elseif columns == size(refSym, 2)
    ports = columns;  % The toolbox gives a column for each port, even with no rows.
  else
    ports = 1;
  end
  check_ports('refInd', ports, K, N);
  % The toolbox's indices address one slot. In a longer grid, port 2 would be read as slot 2.
  if ~isempty(carrier) && N > carrier.SymbolsPerSlot && ports < columns && ~isempty(refInd) && ...
     all(all(ceil(refInd / (K * carrier.SymbolsPerSlot)) == 1:columns))
    error('beamscore:usage', ['refInd has a column for each of %d ports of one slot, and rxGrid has %d ' ...
                              'symbols, not %d; give one slot, or a refGrid as long as rxGrid.'], ...
          columns, N, carrier.SymbolsPerSlot);
  end
  refGrid = zeros(K, N, ports);
  refGrid(refInd(:)) = full(refSym(:));
end

function check_ports(name, ports, K, N)
  if ports > 64
    error('beamscore:usage', ...
          '%s reaches port %d of a %d x %d grid, and the limit is 64; check the size of rxGrid.', ...
          name, ports, K, N);
  end
end

function check_finite(name, values, used)
  first = find(~isfinite(values) & used, 1);
  if ~isempty(first)
    place = cell(1, ndims(values));
    [place{:}] = ind2sub(size(values), first);
    listed = sprintf('%d,', place{:});
    error('beamscore:usage', '%s(%s) is NaN or Inf; it must be finite wherever a port has a pilot.', ...
          name, listed(1:end - 1));
  end
end

function text = shape(array)
  text = sprintf('%d x ', size(array));
  text = text(1:end - 3);
end
