function [H, noise_var, info] = beamscore_estimate_grid(varargin)
%BEAMSCORE_ESTIMATE_GRID Estimate the channel of an OFDM grid with a beamscore service.
%   [H, NOISE_VAR, INFO] = BEAMSCORE_ESTIMATE_GRID(RXGRID, REFGRID) stands in for
%   nrChannelEstimate. For K subcarriers, N symbols, R antennas and P ports,
%   RXGRID is K x N x R, and H is K x N x R x P. REFGRID is K x N x P, with each
%   port's pilots and zero elsewhere. N may span several slots. Further axes of
%   RXGRID are a batch, and REFGRID may have them too: pilots for each grid.
%
%   BEAMSCORE_ESTIMATE_GRID(RXGRID, REFIND, REFSYM) takes the pilots as linear
%   indices into REFGRID, counting from 1, and their values.
%
%   BEAMSCORE_ESTIMATE_GRID(CARRIER, ...) takes an nrCarrierConfig first, or a
%   struct with its NStartGrid (0 if absent). H is then zero in each resource
%   block where its port has no pilot, as nrChannelEstimate's is. Without a
%   carrier, H is extrapolated there.
%
%   H is zero for a port with no pilot at all. With none on any port, the
%   service is not called, and NOISE_VAR is 0.
%
%   NOISE_VAR is per complex element, and one number for the whole grid. INFO has
%   err_var (K x N x 1 x P), snr_db, k_hat, steps, model, warnings, warning_codes,
%   the latencies, and AveragingWindow as it was given.
%
%   Further options are name-value pairs. Those of nrChannelEstimate:
%     'PRGBundleSize'     resource blocks that share a precoder, counted from
%                         common resource block 0. It needs CARRIER. With []
%                         the data decides whether the channel jumps.
%   These four are accepted, and change nothing:
%     'CDMLengths'        the pilots show their cover codes
%     'AveragingWindow'   the smoothing is chosen from the data
%     'CyclicPrefix'      the delays are found, and not cut off at the prefix
%     'Interpolation'     every element is estimated at once, so 'off' saves
%                         nothing, and H is not blanked between the pilots
%   And beamscore's own:
%     'noise_var', 'antenna_noise_var'   estimated when absent
%     'symbols'   those to return, counting from 0 as the 5G Toolbox does
%     'measure'   true adds to INFO power, delay, delay_spread, frequency_offset
%                 and doppler_spread (each P x 1), and noise_cov (R x R)
%     'subcarrier_step', 'bundle', 'tones', 'doppler', 'delta', 'model'
%                 as the service takes them
%     'url', 'api_key', 'timeout'   as for BEAMSCORE_ESTIMATE

  [carrier, rxGrid, refGrid, pairs] = beamscore_grid_arguments(varargin);
  unneeded = {'CDMLengths', 'AveragingWindow', 'CyclicPrefix', 'Interpolation'};
  options = beamscore_options(pairs, [{'PRGBundleSize'}, unneeded, {'noise_var', 'antenna_noise_var', ...
                              'symbols', 'subcarrier_step', 'bundle', 'tones', 'doppler', 'measure', ...
                              'delta', 'model'}]);
  [K, N, ~] = size(rxGrid);
  [rows, symbols] = returned_part(options, K, N);
  request = rmfield(with_bundles(options, carrier, K), [{'PRGBundleSize'}, unneeded]);

  sends = refGrid ~= 0;
  anywhere = any(sends(:, :, :, :), 4);
  ports = find(any(any(anywhere, 1), 2));
  if isempty(ports)
    info = unanswered(rxGrid, numel(rows), numel(symbols), options.measure);
  else
    held = find(any(any(anywhere, 1), 3));  % Most symbols hold only data.
    rest = repmat({':'}, 1, ndims(rxGrid) - 2);
    request.Y = rxGrid(:, held, rest{:});
    request.P = refGrid(:, held, ports, rest{:});
    request.pilot_symbols = held - 1;
    request.n_sym = N;
    info = ask(request, ports);
  end
  H = on_all_ports(info.H, ports, size(refGrid, 3), 0);
  info = rmfield(info, 'H');
  info.err_var = on_all_ports(info.err_var, ports, size(refGrid, 3), Inf);
  if isfield(info, 'noise_cov')
    for name = per_port()
      shape = size(info.(name{1}));
      whole = NaN([size(refGrid, 3), shape(2:end)]);
      whole(ports, :) = info.(name{1})(:, :);
      info.(name{1}) = whole;
    end
  end
  if ~isempty(carrier) && ~isempty(ports)
    blocks = any(any(reshape(sends, 12, K / 12, N, []), 1), 3);
    shape = [size(refGrid), 1];
    kept = reshape(blocks(1, ceil(rows / 12), 1, :), [numel(rows), 1, 1, shape(3:end)]);
    info.err_var = info.err_var + mean(abs(H) .^ 2, 3) .* ~kept;  % Zero is wrong by H itself.
    H = H .* kept;
  end
  noise_var = info.noise_var;
  info.AveragingWindow = options.AveragingWindow;
  if isempty(info.AveragingWindow)
    info.AveragingWindow = [0 0];  % The toolbox's word for automatic.
  end
end

function options = with_bundles(options, carrier, K)
  % TS 38.214 5.1.2.3 counts bundles from common resource block 0, so the first may be short.
  blocks = options.PRGBundleSize;
  if isempty(blocks)
    return
  elseif ~(isscalar(blocks) && beamscore_is_whole(blocks, 1, Inf))
    error('beamscore:usage', 'PRGBundleSize must be a number of resource blocks, such as 2 or 4, or [].');
  elseif isempty(carrier)
    error('beamscore:usage', ['PRGBundleSize needs the carrier, whose NStartGrid says where bundles ' ...
                              'begin; give it first, or struct(''NStartGrid'', 0).']);
  elseif ~isempty(options.bundle) || ~isempty(options.tones)
    error('beamscore:usage', 'PRGBundleSize sets ''bundle'' and ''tones''; give it or them.');
  end
  options.bundle = 12 * double(blocks);
  options.tones = 12 * carrier.NStartGrid + (0:K - 1);
end

function [rows, symbols] = returned_part(options, K, N)
  step = options.subcarrier_step;
  symbols = options.symbols;
  if isempty(step)
    step = 1;
  elseif ~(isscalar(step) && beamscore_is_whole(step, 1, Inf))
    error('beamscore:usage', '''subcarrier_step'' must be one whole number, 1 or more.');
  end
  if isempty(symbols)
    symbols = 0:N - 1;
  elseif ischar(symbols)
    symbols = str2double(strsplit(symbols, ','));
  end
  if ~beamscore_is_whole(symbols, 0, N - 1)
    error('beamscore:usage', '''symbols'' must be among those of rxGrid, counting from 0 to %d.', N - 1);
  end
  rows = 1:double(step):K;
end

function reply = ask(request, ports)
  try
    reply = beamscore_post('/v1/estimate-grid', request);
  catch failure
    % The service counts the ports that it was sent, and from 0.
    [found, around] = regexp(failure.message, 'ports ([\d, ]+) \(counting from 0\)', 'tokens', 'split');
    if numel(found) ~= 1
      rethrow(failure);
    end
    listed = sprintf('%d, ', ports(1 + sscanf(found{1}{1}, '%d,')));
    error(failure.identifier, '%sports %s (counting from 1)%s', around{1}, listed(1:end - 2), around{2});
  end
end

function reply = unanswered(rxGrid, K, N, measure)
  shape = [size(rxGrid), 1];
  precision = 'double';
  if isa(rxGrid, 'single')
    precision = 'single';
  end
  reply = struct('H', zeros([K, N, shape(3), 0, shape(4:end)], precision), ...
                 'err_var', zeros([K, N, 1, 0, shape(4:end)], precision), ...
                 'k_hat', 0, 'steps', 0, 'noise_var', 0, 'snr_db', NaN, ...
                 'model', '', 'warnings', '', 'warning_codes', '');
  if isequal(measure, true)
    reply.noise_cov = NaN([shape(3), shape(3:end)]);
    for name = per_port()
      reply.(name{1}) = zeros([0, shape(4:end), 1]);
    end
  end
end

function names = per_port()
  names = {'power', 'delay', 'delay_spread', 'frequency_offset', 'doppler_spread'};
end

function whole = on_all_ports(part, ports, count, filler)
  whole = part;
  if numel(ports) < count
    shape = [size(part), 1, 1];
    shape(4) = count;
    whole = repmat(cast(filler, class(part)), shape);
    whole(:, :, :, ports, :) = part(:, :, :, :, :);
  end
end
